"""Reading and writing users' files of gains. The entries are `reading.py` and `export.py`.

`paths` finds the file and `options` checks the options. One of three readers then fills a
`Contents`, with the numbers as the file has them:

    a table    `cells` (bytes → rows) → `tables` and `headings` (roles of columns) →
               `gain_tables`, and `joining` for a file for each AP
    an array   `array_files` (`matlab`, `hdf5`) → `variables` → `gain_arrays` → `axes`
    .p2m       `insite`

From there all go one way: `units` makes linear gains, `plausibility` warns about them, `positions`
are matched by `names`, `degrees` makes metres of them, and `reading` builds the `Drops`.

`plans` reads an earlier pilot assignment, and `traces` reads users' movements.
"""
