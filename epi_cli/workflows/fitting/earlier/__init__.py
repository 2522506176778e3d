"""What a fit takes from an earlier one: starting values and priors."""
