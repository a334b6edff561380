"""Every picture, table and page."""

# What each kind of report holds near its start or its end, so that a later run may replace it.
FIGURE_MARK = "poisson_alm figure, by Matplotlib"
TABLE_MARK = "plane,label,y,x,size,flux,low,high,significance,pixels"
REGIONS_MARK = "# Features proven by poisson-alm measure"
AUDIT_MARK = '"format": "poisson_alm audit'
CONFIG_MARK = "# A noise model from poisson-alm calibrate"
SHEET_MARK = "<title>poisson_alm run</title>"
