"""The text that a person would read in a web page, a PDF or a docx file. lxml and pypdf load only when needed."""
