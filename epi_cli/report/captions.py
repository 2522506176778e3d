"""Each kind of figure's title on the page, and how to read it."""

_BANDS = "The line is the median, and the bands hold 50% and 90%."
_AXIS = "Where the values differ many times over, the axis is logarithmic."

# Those that answer the question come before those that check the answer.
CAPTIONS = {
    "differences": (
        "Differences between scenarios",
        "Each small dot is one path, which has the same parameters and random stream in both scenarios. "
        "The large dot is the median.",
    ),
    "cost_effectiveness": (
        "Cost against effect",
        "In the first panel, lower and further right is better, and a large dot is a scenario's mean. "
        "The second has the share of the paths in which each scenario is the best buy at that price.",
    ),
    "policies": (
        "Policies",
        "The height of the colour is the share of the paths in which the policy is on.",
    ),
    "sensitivity": (
        "Sensitivity",
        "A longer bar is a parameter that matters more. The thin lines are 90% intervals of Monte Carlo "
        "error.",
    ),
    "forecast": (
        "Forecast",
        f"Dots are data; any hollow ones were held out of the fit. {_BANDS} They include the noise of "
        f"reporting, so one value in ten should fall outside the wider. {_AXIS}",
    ),
    "nowcast": (
        "Nowcast",
        "Crosses are what has been reported so far. The bands around them are what those periods should "
        "come to once all reports are in.",
    ),
    "backtest": (
        "Past forecasts",
        "Each fan was made from the data before it. The dots that followed should mostly lie inside.",
    ),
    "scores": (
        "Scores",
        "A lower score is better, and the model's should be under the baseline's. Each line of coverage "
        "should be near its dotted level.",
    ),
    "advantages": (
        "Advantages",
        "Each dot is a median, and its line the 90% interval. Right of the dotted line, a variant gains.",
    ),
    "shares": (
        "Shares",
        "In the first panel the mean shares are stacked, and the dots mark where the data put each upper "
        "edge. The second has medians and 90% intervals. A larger dot has more counts, and many rows "
        "are pooled by week.",
    ),
    "modes": (
        "Modes",
        "Each colour is a separate explanation of the data. Its area is its weight.",
    ),
    "variants": ("Variants", f"A variant has taken over once its share passes one half. {_BANDS}"),
    "takeover": ("Time of takeover", "How it varies among the paths in which it happens."),
    "plan": ("The plan", "The controls and what they limit, with the best plan and with none."),
    "comparison": ("Comparison", "Each run's medians with their intervals, side by side."),
    "calibration": (
        "Calibration",
        "The ranks of the true values among the draws. A line that leaves the band shows bias, or "
        "intervals of the wrong width.",
    ),
    "prior_predictive": (
        "What the priors expect",
        f"Data simulated from the priors alone, behind the real data. {_BANDS} The data should lie "
        "within them, and the bands should not reach far into the absurd.",
    ),
    "profile": (
        "Profile",
        "The best fit with one parameter held at each value. Its interval is where the curve is above "
        "the cutoff.",
    ),
    "one_step": (
        "Fit, one row ahead",
        "Each row as predicted from the one before, which is what this likelihood scores. The lower "
        "panels show the change from row to row, where a misfit is easier to see. One dot in ten should "
        "lie outside the wider band.",
    ),
    "surprise": (
        "Where the model is surprised",
        "Each row's part in the log likelihood. Deep dips, or few effective particles, mark rows that "
        "the model did not expect.",
    ),
    "fit": (
        "Fit",
        "Dots are data, and the bands hold 50% and 90% of data simulated from the fit. Long runs of dots "
        f"on one side of the line show that the model misses something. {_AXIS}",
    ),
    "rt": (
        "Reproduction number",
        f"Above the dotted line, the epidemic grows. {_BANDS} Hatching marks days whose cases are mostly "
        "still to be seen.",
    ),
    "series": ("Over time", f"A rate or a derived value that changes. {_BANDS}"),
    "trajectories": (
        "Compartments and transitions",
        "The people in each compartment and the events of each transition, with no noise of reporting. "
        "Any bands hold 50% and 90% of the paths.",
    ),
    "strata": ("By stratum", "The same for each stratum. The panels' scales may differ."),
    "final_size": ("Final size", "How the number ever infected varies among the paths."),
    "paths": ("Single paths", "Each line is one simulated epidemic."),
    "flow_diagram": ("The model", "Boxes are compartments, and arrows are transitions."),
    "matrix": ("Matrix", "A row is the person who has the contacts, or the place that is left."),
    "linear_noise": ("Linear noise", "The ODE's path, with the spread that chance would give it."),
    "bifurcation": ("Equilibria", "Where the model can rest, as one parameter changes."),
    "phase_plane": ("Phase plane", "Arrows show how the state moves, and marks where it can rest."),
    "residuals": (
        "Residuals",
        "If the model is right, they scatter like standard normal noise, with no pattern in time.",
    ),
    "posteriors": (
        "Estimates",
        "Each parameter's posterior. The bar under it is the 90% interval.",
    ),
    "priors": (
        "Prior against posterior",
        "Where the two look alike, the data have said little about that parameter.",
    ),
    "pairs": ("Pairs", "A narrow ridge means that the data cannot tell two parameters apart."),
    "searches": (
        "Searches",
        "Each line is one search. They should level off, and end at the same log likelihood.",
    ),
    "traces": (
        "Traces",
        "Each colour is one chain. They should overlap as one fuzzy band, with no drift.",
    ),
    "ranks": (
        "Ranks",
        "Every chain's line should be level. One that tilts is exploring elsewhere.",
    ),
    "autocorrelation": (
        "Autocorrelation",
        "The sooner it falls to 0, the more each draw is worth.",
    ),
}
WHOLE_PATHS = (
    "Whole paths from the start",
    "What the fitted process could have done from its first day, with no help from the data on the way. "
    "Chance builds up, so the median may lie far from the dots even if the fit is good.",
)
"""The title and caption of `fit`, in a run that also has `one_step`."""
