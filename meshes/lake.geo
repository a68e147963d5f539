// A 2 by 1 rectangle with a round lake in it.
SetFactory("OpenCASCADE");
radius = 0.25;

Point(1) = {0, 0, 0};
Point(2) = {2, 0, 0};
Point(3) = {2, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Circle(5) = {1, 0.5, 0, radius};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};

Physical Surface("habitat") = {1};
Physical Curve("border") = {1:4};
Physical Curve("shore") = {5};
