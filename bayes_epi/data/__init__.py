"""From files to arrays: tables, calendars, formulas and splines."""
