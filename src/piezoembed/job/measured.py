"""The tables of a job that say what was measured. `tables` has the others."""

from typing import Annotated, Self

from pydantic import model_validator

from piezoembed.errors import InputError
from piezoembed.fit.parameter import DIMENSIONS
from piezoembed.job.section import JobTable, key, one_of, required
from piezoembed.job.values import (
    AdmittanceRatio,
    Count,
    File,
    Files,
    Fraction,
    Loss,
    LossEach,
    Many,
    Node,
    NotNegative,
    OneOrTwo,
    Pair,
    Point,
    Positive,
    PositiveEach,
    Quality,
    Sensed,
    Texts,
    among,
)

Dimension = Annotated[str, among(DIMENSIONS)]


class StrokeTable(JobTable):
    """The amplitude of a motion at a resonance, for one volt on the target's electrode."""

    at: Node = required("the position that was measured, or a node's label")
    direction: Sensed = required('that of the measurement, such as "z"')
    metres_per_volt: Positive | None = key("the displacement")
    velocity_per_volt: Positive | None = key("in place of it: the velocity, in m/s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        one_of(self.given(), "metres_per_volt", "velocity_per_volt")
        return self


class TargetTable(JobTable):
    """A mode, and where it is to go."""

    mode: int | None = key("the mode's number, from 1; rigid modes count")
    near_hz: Positive | None = key("or the mode that the model has near this frequency")
    strongest_near_hz: Positive | None = key("or the most strongly coupled mode within 10%")
    hz: Positive | None = key("the measured frequency")
    eigenvalue: OneOrTwo | None = key("in place of hz: μ = (2πf)², or [real, imaginary]")
    antiresonance_hz: PositiveEach | None = key("the frequency with the electrode floating")
    k_eff: PositiveEach | None = key("in place of antiresonance_hz: the coupling factor")
    electrode: str | None = key("the grounded electrode that was measured")
    q: Quality | None = key("the mechanical quality factor")
    coupling_loss: LossEach | None = key("the loss factor of the coupling")
    stroke: StrokeTable | None = key(
        "a motion per volt at the resonance, which sets the modal mass"
    )
    uncertainty: Fraction | None = key("the relative standard deviation of hz, for a fit")
    k_uncertainty: Fraction | None = key("the relative standard deviation of the k_eff")

    @property
    def electrodes(self) -> list[str]:
        """Those that it names, with `electrode` first."""
        tables = [value for value in self.given().values() if isinstance(value, dict)]
        names = [self.electrode, *(name for table in tables for name in table)]
        return list(dict.fromkeys(name for name in names if name is not None))

    @model_validator(mode="after")
    def _check(self) -> Self:
        one_of(self.given(), "mode", "near_hz", "strongest_near_hz")
        if self.mode is not None and self.mode < 1:
            raise InputError(f"modes count from 1, so mode cannot be {self.mode}")
        one_of(self.given(), "hz", "eigenvalue")
        if len(names := self.electrodes) > 1:
            values = self.given("antiresonance_hz", "k_eff", "coupling_loss")
            for name, value in values.items():
                if not isinstance(value, dict):
                    raise InputError(f"give {name} by electrode too, as {{ {names[0]} = {value} }}")
            known = {*values.get("antiresonance_hz", ()), *values.get("k_eff", ())}
            if lacking := [name for name in names if name not in known]:
                raise InputError(f"{lacking[0]!r} is named, but has no antiresonance_hz or k_eff")
            if self.stroke and self.electrode is None:
                raise InputError("give the electrode that was driven for the stroke")
        return self


class CapacitanceTable(JobTable):
    """An electrode's measured capacitance, and its loss."""

    electrode: str | None = key("the grounded electrode that was measured")
    farads: Positive | None = key("the whole device's capacitance, static unless hz is given")
    hz: Positive | None = key("the frequency at which it was measured")
    tan_delta: Loss | None = key("the dielectric loss")
    uncertainty: Fraction | None = key("the relative standard deviation of farads, for a fit")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.farads is None and (self.hz or self.tan_delta is None):
            raise InputError("'farads' is missing; give the capacitance, such as 7.8e-9")
        return self


class AlignTable(JobTable):
    """A point of a modal test, and where it is in the model."""

    point: int = required("its label in the file of shapes")
    at: Point = required("its position in the model")


class PairTable(JobTable):
    """A frequency in a file of targets or shapes, and the mode that it belongs to."""

    hz: Positive = required("the measured frequency, within 1%")
    mode: Count = required("the model's mode, from 1; rigid modes count")


class MeasurementFiles(JobTable):
    """Files of measurements, how to read them, and how to pair them with modes."""

    targets: File | None = key("a table of frequencies")
    shapes: File | None = key("frequencies with shapes at sensors")
    curve: Files | None = key("an impedance analyser's sweep, in one file or in a list of them")
    check: Files | None = key("like targets, shapes or curve, but held back and only compared")
    other_parts: Files | None = key("jobs of other parts, whose curves join the fit of materials")
    electrode: str | None = key("the electrode of targets that name none")
    fraction: AdmittanceRatio = key(
        "the model's admittance over the device's: 0.25 for a quarter, 2 for half its thickness",
        1.0,
    )
    fixture_farads: NotNegative = key("the capacitance of the empty cable and holder", 0.0)
    lead_ohms: NotNegative = key("the resistance of the leads, taken off the curve", 0.0)
    columns: Texts | None = key("headings for a curve or a table of targets that lacks them")
    connection: str | None = key('where the part sits in a two-port, such as "series" or "shunt"')
    quantities: str | None = key("what a curve's columns hold, if its header does not say")
    frequency_unit: str | None = key("Hz, kHz, MHz, GHz or rad/s, if the header does not say")
    phase_unit: str | None = key("deg or rad, if the header does not say")
    sheet: str | None = key("the worksheet of a workbook")
    decimal: str | None = key("the decimal mark, where a file leaves it open")
    align: Many[AlignTable] = key(
        "three or more points that carry a test into the model's axes", ()
    )
    pairs: Many[PairTable] = key("pairs that are named, and not searched for", ())
    mac_limit: Positive = key("the least MAC between a measured shape and its mode", 0.7)
    frequency_limit: Positive = key(
        "the largest relative gap between a frequency and its mode", 0.3
    )
    fit_shapes: bool = key("combine the moved modes to match the measured shapes", False)
    sensors: Annotated[str, among(["label", "position"])] | None = key("how sensors find nodes")
    uncertainty: Fraction | None = key("the default relative standard deviation of a frequency")
    k_uncertainty: Fraction | None = key("the same for a k_eff")
    capacitance_uncertainty: Fraction | None = key("the same for a capacitance")
    shape_uncertainty: Fraction | None = key("the same for a shape's readings, against their rms")
    same_mesh: bool = key("they were simulated on this very mesh, and so share its error", False)


class ParameterTable(JobTable):
    """A factor that is fitted to the measurements before the embedding."""

    material: str | None = key("the name of a material: the job's, a deck's or a built-in")
    name: str | None = key("or the name of a spring, a mass or an export")
    property: str = key('"all", "stiffness", "density", "piezo", "permittivity", or as "c33"', "")
    uncertainty: Positive | None = key('of ln(factor), before measuring: 0.1, or 0.3 for "all"')
    dimension: Dimension | None = key("with a name: the factor is on the mesh's extent this way")
    between: Pair | None = key("the slab of that dimension that stretches, in the mesh's unit")
    export: dict[str, str] | None = key("keys of [matrices] for a second export, with its files")
    export_factor: Positive | None = key("what the value was multiplied by in that export")

    @model_validator(mode="after")
    def _check(self) -> Self:
        one_of(self.given(), "material", "name")
        if self.material is not None and not (self.property or self.export or self.dimension):
            raise InputError("'property' is missing; give one such as \"stiffness\"")
        if self.dimension and self.material is not None:
            raise InputError('a dimension takes a name of its own, as name = "thickness"')
        if bool(self.export) != bool(self.export_factor):
            raise InputError("export and export_factor go together")
        return self
