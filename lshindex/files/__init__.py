"""Reading records from files and tables, and writing records and results.

Start with `records`, which has the public `read`. Each job opens its `Records` as a `dataset.Dataset`, which is the
only way to the data: it scans the records, takes some of them again, and copies them to an output.

    detect, folders, signatures     which files are read, and in which format
    reader, formats/                the interface of a format, and its implementations
    fields, field_choice            which fields hold a record's key and item
    extra_fields                    other fields that a scan delivers, as for `same` and `keep`
    values, cell_scan               the numbers and dates in texts, and how values compare
    copies, results                 writing records as they were, and writing tables of results
    edits                           cutting parts out of the texts of records as they are written
    parts, checkpoints              cutting inputs up for workers, and saving their sketches for `work`
    omissions                       signs that some records are missing, for `mirror`
    streams/, remote/               bytes: compression, encodings, output files and object storage
"""
