// Package release tests today's meshd against each released one, which it
// builds from the repository's history. It has no code but its tests.
//
// The tests see a daemon only as an operator does, through its own command line
// and its metrics. They import none of the daemon's types, so that renaming a
// field there cannot also rename it here.
package release
