"""The choices that the analysis leaves to its user."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Settings(BaseModel):
    """The optional [analysis] section of a study. Changing it never needs new samples."""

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
