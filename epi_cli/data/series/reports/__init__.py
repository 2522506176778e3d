"""Values that come late or are revised: `data.reported_on` and `data.as_of`."""
