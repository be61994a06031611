"""The public functions' keywords as types, so that editors complete them and mypy finds a typo.

The values are checked, and get their defaults, in the `Settings` classes.
"""

from typing import Any, TypedDict


class LinkKeywords(TypedDict, total=False):
    """The link: what lies between a pilot assignment and the users' SINRs.

    Every function that takes these has the same defaults. None stands for the default.

    Attributes:
        link: "uplink" (the default) or "downlink".
        receiver: "mr" (the default), "mr_lsfd", "local_mmse", "mmse", one of the last three with
            "_partial", "rzf_partial", the zero-forcing "fzf", "pzf" or "ppzf", or a `Receiver`.
            In the downlink, the combiner that the precoder reuses.
        power: "max_min" (the default), "full", "fractional", "sum_rate", "log_rate", or in the
            downlink also "equal" and "proportional", which "full" means there. Or fractions of the
            greatest power: (D, K) in the uplink, and (D, M, K) of each AP's in the downlink. Or
            your own rule, which returns those: a function or an `nn.Module` that takes
            `(drops, labels, system)`, its import path, or `{"name": module, "checkpoint": file}`.
        fractional_exponent: v in "fractional" power, which goes as the gain to the v. By default
            −0.5.
        pilot_power: "full" (the default) or (D, K) fractions of the greatest pilot power. A
            function that runs a method also takes "optimized".
        serving: "all" (the default), another rule of `serving_mask`, a (D, M, K) mask, or your
            own rule, which is given as for `power` and returns a mask. A mask may be soft, with
            entries from 0 to 1.
        serving_share: what a user's APs hold under "gain_share" and "power_share". 0.95 by default.
        serving_threshold_db: how far below its strongest AP "threshold" goes. 15 by default.
        ap_load: the most users of an AP. By default τ under "strongest_users" and "competitive",
            and no limit under "search".
        strong_share: the share of an AP's gain that the users whom "pzf" and "ppzf" null hold. 0.95
            by default.
        fading: "rayleigh"; or "local_scattering" or "rician", which are built from positions. By
            default, the `correlation` and `k_factor` that the drops carry, or else Rayleigh.
        known_phase: whether the APs know the phases of Rician fading. By default they do.
        asd_azimuth_deg: the angular standard deviation of local scattering in azimuth. 15 by
            default.
        asd_elevation_deg: the same in elevation.
        antenna_spacing_wavelengths: of each AP's linear array. 0.5 by default.
        height_difference_m: of the APs above the users, for the angles alone. At its default of 10,
            the heights that the drops carry take its place.
        realisations: the number of fading draws for the MMSE and RZF receivers. 200 by default.
        averaging: "sampled" (the default), or "deterministic" for an approximation of the MMSE
            receivers that draws nothing.
        speed_mps: the users' speed, as a number, (K,) or (D, K). It ages their channels within the
            coherence block. By default, the speeds that the drops carry, if any.
        carrier_hz: the carrier, for ageing. By default that of the drops, or else 2 GHz.
        sample_s: the coherence block's duration over its number of samples. 5e-6 by default.
        ageing: false keeps block fading for users who move.
    """

    link: str | None
    receiver: Any
    power: Any
    fractional_exponent: float | None
    pilot_power: Any
    serving: Any
    fading: str | None
    known_phase: bool | None
    asd_azimuth_deg: float | None
    asd_elevation_deg: float | None
    antenna_spacing_wavelengths: float | None
    height_difference_m: float | None
    realisations: int | None
    averaging: str | None
    serving_share: float | None
    serving_threshold_db: float | None
    ap_load: int | None
    strong_share: float | None
    speed_mps: Any
    carrier_hz: float | None
    sample_s: float | None
    ageing: bool | None


class SinrKeywords(LinkKeywords, total=False):
    seed: int
    objective: Any


class MeasureKeywords(LinkKeywords, total=False):
    """The link's keywords, and the constants of the built-in metrics."""

    target_mbps: Any
    amplifier_efficiency: float
    antenna_circuit_w: float
    fronthaul_fixed_w: float
    fronthaul_w_per_gbps: float


class SolveKeywords(LinkKeywords, total=False):
    """The link's keywords, the objective, the errors in what a method sees, and its options."""

    objective: Any
    weights: Any
    targets_bps: Any
    position_error_m: float | None
    gain_error_db: float | None
    assumed_error_db: float | None
    start: Any
    pinned: Any
    max_changes: int | None
    move_cost: float | None
    repulsion: Any
    features: Any
    restarts: int | None
    effort: int | None
    balanced: bool | None
    time_limit_s: float | None
    checkpoint: Any
    network: Any
    knows: str | None
    rounds: int | None
    memory: int | None
    passes: int | None
    strongest: int | None


class TrackKeywords(TypedDict, total=False):
    """How users move, and the keys of `sample_drops`. None stands for the default.

    Attributes:
        time_steps: T. By default 50, or all of a trace.
        step_s: the time between two steps. By default 1 s, or a trace's own.
        mobility: "straight" (the default), "waypoint", "gauss_markov", or the path of a trace:
            SUMO's floating-car XML, or a table with the columns time, name, x and y.
        speed_mps: a number, (K,) or (D, K). By default 1.4, a walk. Under "gauss_markov" it is a
            user's mean speed. A trace has its own speeds.
        memory_s: the time in which the correlation of a "gauss_markov" velocity falls to 1/e. 10
            by default.
        decorrelation_m: the distance in which that of the shadowing does, for a model that has no
            such distance of its own. 20 by default.
        trace_units: "metres", or "degrees" for longitude and latitude. By default metres, unless
            the numbers look like degrees, which is an error.
        encoding: of a trace's table that is not in UTF-8 or UTF-16, such as "cp1251".
    """

    time_steps: int | None
    step_s: float | None
    mobility: Any
    speed_mps: Any
    memory_s: float | None
    decorrelation_m: float | None
    trace_units: str | None
    encoding: str | None
    aps: int | None
    users: int | None
    side_m: float | None
    propagation: Any
    shadowing: str | None
    layout: Any
    carrier_hz: float | None
    ap_height_m: float | None
    user_height_m: float | None
    line_of_sight: str | None


class _CommandKeywords(TypedDict, total=False):
    """The keys that sweeps and training share. Their type is Any, since most also take a list."""

    aps: Any
    users: Any
    side_m: Any
    propagation: Any
    shadowing: Any
    layout: Any
    carrier_hz: Any
    ap_height_m: Any
    user_height_m: Any
    line_of_sight: Any
    seed: Any
    pilots: Any
    coherence_samples: Any
    bandwidth_hz: Any
    noise_figure_db: Any
    pilot_power_w: Any
    data_power_w: Any
    antennas: Any
    ap_power_w: Any
    uplink_share: Any
    power: Any
    pilot_power: Any
    serving: Any
    receiver: Any
    link: Any
    fractional_exponent: Any
    realisations: Any
    averaging: Any
    fading: Any
    known_phase: Any
    asd_azimuth_deg: Any
    asd_elevation_deg: Any
    antenna_spacing_wavelengths: Any
    height_difference_m: Any
    serving_share: Any
    serving_threshold_db: Any
    ap_load: Any
    strong_share: Any
    speed_mps: Any
    sample_s: Any
    ageing: Any
    objective: Any
    position_error_m: Any
    gain_error_db: Any
    input: Any
    units: Any
    rows: Any
    missing: Any
    variable: Any
    transmit_power_dbm: Any
    offset_db: Any
    ap_positions: Any
    user_positions: Any
    setup: Any
    wrap_m: Any
    axes: Any
    ignore: Any
    links: Any
    encoding: Any
    position_units: Any
    name: Any
    together: Any
    device: Any
    threads: Any


class SweepKeywords(_CommandKeywords, total=False):
    methods: Any
    drops: Any
    reference: Any
    out: Any
    recompute: Any
    figures: Any
    highlight: Any
    rate_unit: Any
    metrics: Any
    target_mbps: Any
    amplifier_efficiency: Any
    antenna_circuit_w: Any
    fronthaul_fixed_w: Any
    fronthaul_w_per_gbps: Any
    aps_per_user: Any
    users_per_km2: Any
    time_steps: Any
    step_s: Any
    mobility: Any
    decorrelation_m: Any
    memory_s: Any
    trace_units: Any
    replan_every: Any
    max_changes: Any
    hysteresis_db: Any
    user_budget: Any
    skip_inapplicable: Any
    measure_memory: Any
    dtype: Any
    backend: Any
    chunk: Any
    engine: Any
    experiment: Any
    system: Any


class TrainKeywords(_CommandKeywords, total=False):
    decides: Any
    method: Any
    knows: Any
    estimator: Any
    steps: Any
    batch: Any
    starts: Any
    learning_rate: Any
    width: Any
    messages: Any
    validate_every: Any
    validation_drops: Any
