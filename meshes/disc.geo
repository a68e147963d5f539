// A disc about the origin. epifem curves the cells along its edge.
SetFactory("OpenCASCADE");
radius = 1;

Disk(1) = {0, 0, 0, radius};

Physical Surface("habitat") = {1};
Physical Curve("edge") = {1};
