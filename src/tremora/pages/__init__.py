"""HTML reports and the review page."""
