"""The warnings that a test may expect, by name. Any other `MortnetWarning` fails it.

A test, or a module, names its own with `pytest.mark.may_warn("truncated", ...)`. One that is about a warning
uses `pytest.warns`.
"""

#: Words that each warning holds, as a regular expression without a colon.
WARNINGS = {
    # Reading
    "ages_joined": "its ages are joined|its ages .* become the|which others cover|each age group ends where",
    "age_format": "the age format of",
    "causes_unmatched": "no cause of .* falls in|replaces absent items",
    "causes_total": "the causes fall short|the causes add up to|is the sum of the others and is left out",
    "dash": "a dash for",
    "encoding": "is not UTF-8",
    "exposure_break": "the exposures have a break in",
    "exposure_derived": "exposure is the mean of|exposures are deaths divided|the exposures are those of",
    "footer": "left out the text below the table",
    "implausible_rates": "the typical death rate at age|are impossibly high",
    "marks": "passed over the marks",
    "no_years": "it has no years",
    "open_qx": "whose qx of 1 gives no rate",
    "periods": "a period ends where|its periods overlap|is shorter than 5 years",
    "places_differ": "they are read as one population",
    "projections": "may go on into its projections",
    "rows_chosen": "kept the rows whose|left out the (rows of|columns|sheets)",
    "sex_assumed": "names no sex, and is taken",
    "sexes_summed": "the total is the sum of the sexes",
    "span_differs": r"data\.(years|ages)=\S+ gives the",
    "suppressed": "may be suppressed",
    "totals_left_out": "of totals over all|it is a total|it is the sum of the others",
    "units": "is read as per|are multiplied by",
    "unknown_ages": "of unknown age",
    # The data of a fit
    "amounts": "times as much as counts do",
    "gaps": "cells? with missing data|values interpolated over time|some cells lack some of the causes",
    "left_out": r"left out [\w ]+\W the DataFrame",
    "short_series": "trend and pandemic cannot be told apart",
    "thin_ages": "too few years have deaths|no cell has weight|most years have no data|a year has under 10",
    "untreated_shock": "shocks=auto treats that as a passing shock",
    "zeros": "zero deaths in|would send the rate towards zero",
    "high_rates": "the rate is 1 or more|leaves no survivor|take a rate of 1",
    # Models
    "cohorts_unused": "no cohort term is considered|in cohorts without deaths|the youngest cohort",
    "components": "the components hold only|too few years to choose kappa",
    "joined_models": "the forecast joins",
    "jump_off": "has smoothed its start already",
    "member_left_out": "auto's member",
    "no_age_level": "without an age level suits old ages",
    "not_converged": "did not converge|had not levelled off|its penalty path ends before",
    "one_cause": "has one cause, so there is no sum",
    "rank": "have room for rank|period terms differ",
    "slow_gap": "takes over a century to settle",
    # Forecasts
    "few_deaths": "chance sets much of the fitted trend",
    "levels_off": "levels off, whatever the data",
    "not_calibrated": "the intervals are not calibrated, and",
    "runaway": "is implausibly high|starts from a change of over",
    "stretched": "had to be stretched",
    "truncated": "life expectancy is truncated",
    "wide": "is absurdly wide",
    # Questions
    "base_ages": "improvements fall to none at",
    "base_level": "the base table sets (the|one) level of mortality",
    "base_sex": "is the base table of both",
    "book_columns": "the value takes no account of|so its lives follow the sum",
    "book_sexes": "valued on the same",
    "closed_early": "so the life table is closed at",
    "few_lives": "the chance of the lives is taken as normal",
    "held_fixed": "the expected deaths hold the population",
    "no_gaps": "there are no gaps",
    "standard_ages": "standardised over the data's ages",
    "table_ends": "where the table ends",
    # Searches and backtests
    "assumption": "say little about the long run",
    "failed_origins": r"failed at \d+ of",
    "no_effect": "scored the same under",
    "unscored": "cannot be scored",
}
