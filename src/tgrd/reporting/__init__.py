"""Tables, figures and the report page, made from evaluation files."""
