"""The model of a job whose ``[matrices]`` table names another program's export."""

import re
from collections.abc import Sequence
from typing import Any

from piezoembed.io.matrices import NodeElectrode, NodeSupport, load_matrices
from piezoembed.io.matrices.blocks import DIELECTRIC_SIGNS
from piezoembed.io.text import read_text
from piezoembed.model import Component, Model
from piezoembed.model.electrodes import STATES
from piezoembed.workflow.table import Table

SECTIONS = ("matrices", "support", "electrode")

_FILES = ("dofs", "coupling", "dielectric")
_NAMES = ("mass_name", "stiffness_name", "coupling_name", "dielectric_name")
_SCALES = ("mass_scale", "stiffness_scale")


def build_model(job: Table) -> Model:
    """Read the matrices, and put the job's supports and electrodes on them."""
    table = job.table("matrices")
    table.allow("mass", "stiffness", *_FILES, *_NAMES, *_SCALES, "dielectric_sign", "remove_fixed")
    options: dict[str, Any] = {key: table.path(key) for key in _FILES if key in table}
    options |= {key: table.text(key) for key in _NAMES if key in table}
    options |= {key: table.positive(key, 1.0) for key in _SCALES}
    if "dielectric_sign" in table:
        options["dielectric_sign"] = table.choice("dielectric_sign", DIELECTRIC_SIGNS)
    supports = [_support(one) for one in job.tables("support")]
    electrodes = [_electrode(one) for one in job.tables("electrode")]
    with job.blamed():
        return load_matrices(
            table.path("mass"),
            table.path("stiffness"),
            supports=supports,
            electrodes=electrodes,
            remove_fixed=table.flag("remove_fixed", True),
            **options,
        )


def _support(table: Table) -> NodeSupport:
    table.allow("nodes", "fix")
    fix = table.value("fix", "all")
    if fix == "all":
        return NodeSupport(_nodes(table))
    words = [fix] if isinstance(fix, str) else fix
    if not isinstance(words, list) or not words:
        raise table.error('fix must be "all" or a list of directions, such as ["x", "z"]')
    with table.blamed():
        return NodeSupport(_nodes(table), [Component.parse(word).name for word in words])


def _electrode(table: Table) -> NodeElectrode:
    table.allow("name", "nodes", "state")
    return NodeElectrode(
        table.text("name"), _nodes(table), table.choice("state", STATES, "grounded")
    )


def _nodes(table: Table) -> Sequence[int]:
    """A list of labels, ``{ range = [first, last] }`` or ``{ file = "nodes.txt" }``."""
    nodes = table.value("nodes")
    if _is_labels(nodes):
        return list(nodes)
    if not isinstance(nodes, dict) or not nodes.keys() & {"range", "file"}:
        raise table.error(
            "matrices have no coordinates or groups, so nodes must be labels such as [1, 2, 7], "
            '{ range = [1, 40] } or { file = "nodes.txt" }'
        )
    selector = table.table("nodes").allow("range", "file")
    if selector.one_of("range", "file") == "file":
        with selector.blamed():
            return _labels_in_file(selector)
    ends = selector.value("range")
    if not _is_labels(ends) or len(ends) != 2 or ends[0] > ends[1]:
        raise selector.error("range must be the first and the last label, such as [1, 40]")
    return range(ends[0], ends[1] + 1)


def _is_labels(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(type(item) is int for item in value)


def _labels_in_file(selector: Table) -> list[int]:
    """Labels between blanks, commas or semicolons. ANSYS's *VWRITE ends each with a point."""
    path, labels = selector.path("file"), []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for word in re.findall(r"[^\s,;]+", line.partition("#")[0]):
            if not (match := re.fullmatch(r"(-?\d{1,18})(?:\.0*)?", word)):
                raise selector.error(f"{path}: line {number}: {word[:40]!r} is not a node label")
            labels.append(int(match[1]))
    return labels
