// The interval (0, length), with its ends named.
length = 1;

Point(1) = {0, 0, 0};
Point(2) = {length, 0, 0};
Line(1) = {1, 2};

Physical Curve("habitat") = {1};
Physical Point("left") = {1};
Physical Point("right") = {2};
