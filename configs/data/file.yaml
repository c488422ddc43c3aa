_target_: sphere_dk.data.read_observations
path: ???
value: ${value}
lon: ${lon}
lat: ${lat}
select: ${select}
missing: ${missing}
