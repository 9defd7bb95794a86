progressive: {schedule: continuous}
