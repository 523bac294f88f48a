"""The choices that the analysis leaves to its user."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, model_validator


class Settings(BaseModel):
    """The optional [analysis] section of a study. Only the landscape needs new samples."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    #: How the response is smoothed: a joint sum of exponentials, or the paper's blend.
    fit: Literal["exponentials", "blend"] = "exponentials"
    #: How the GLE is made Markovian: noise from a linear filter, or the paper's two stages.
    embedding: Literal["filter", "two-stage"] = "filter"
    #: The most exponentials that a fit may choose.
    max_order: int = Field(default=12, ge=2, le=40)
    #: Jackknife groups. The whole analysis is repeated once for each.
    resamples: int = Field(default=32, ge=4, le=1024)
    #: Length of each simulation of a GLE, in units of max_lag. 0 skips the simulations.
    simulation_length: int = Field(default=500, ge=0, le=10**7)
    #: Separate the mean force of one or two coordinates from their friction.
    landscape: bool | None = None
    #: The period of the landscape's coordinate, or that of each with 0 for none.
    period: NonNegativeFloat | list[NonNegativeFloat] | None = None

    @model_validator(mode="after")
    def _has_landscape(self) -> Self:
        if self.period and not self.landscape:
            raise ValueError('has a period, which is for a landscape; add "landscape = true"')
        return self
