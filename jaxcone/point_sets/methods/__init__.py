"""The bounds of balls and hulls, their exact method, and the interior point of a soft margin."""
