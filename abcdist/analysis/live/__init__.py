"""The page of ``abcdist watch``: what it shows of a record, as HTML with its charts inline."""
