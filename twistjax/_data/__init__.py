"""The user's data: arrays, tables, dates and covariates."""
