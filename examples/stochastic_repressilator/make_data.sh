#!/bin/sh
# Write data.csv: the model's own output at the true values, without the column that counts runs.
set -e
cd "$(dirname "$0")"
table=$(abcdist simulate problem.toml --at alpha0=1,n=2,beta=5,alpha=1000 --times 0.25:4.75:19 --seed 1)
echo "$table" | cut -d, -f2- > data.csv
