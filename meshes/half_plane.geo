// The half-plane y > 0, cut off at a depth, with cells that grow away from the road on y = 0.
// Use it with [roads.road] group = "road", and a [domain] size of at least `far`.
left = -20;
right = 20;
depth = 10;
near = 1; // the size of the cells on the road
far = 3; // and at the depth

Point(1) = {left, 0, 0, near};
Point(2) = {right, 0, 0, near};
Point(3) = {right, depth, 0, far};
Point(4) = {left, depth, 0, far};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("habitat") = {1};
Physical Curve("road") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
