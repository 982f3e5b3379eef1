"""Results as people read them: tables, sentences, plots and pages, made from the JSON that programs get."""
