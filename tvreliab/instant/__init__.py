"""One point in time: design points, FORM, SORM, samplers and expectations."""
