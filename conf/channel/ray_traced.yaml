# A folder with the path lists Info_BR.txt and Info_RM.txt.
kind: ray_traced
path: ???
split: false
