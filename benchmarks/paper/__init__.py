"""The experiments of Maharaj et al. (2023), and a validity grid beyond them."""
