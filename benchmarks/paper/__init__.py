"""The studies of Bon, Drovandi and Lee's paper."""
