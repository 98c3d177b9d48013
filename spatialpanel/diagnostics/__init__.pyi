from .hausman import hausman as hausman
