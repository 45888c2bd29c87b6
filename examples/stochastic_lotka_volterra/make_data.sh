#!/bin/sh
# Write data.csv: the model's own output at the true rates, without the column that counts runs.
set -e
cd "$(dirname "$0")"
table=$(abcdist simulate problem.toml --at c1=10,c2=0.01,c3=10 --times 0.25:4.75:19 --seed 1)
echo "$table" | cut -d, -f2- > data.csv
