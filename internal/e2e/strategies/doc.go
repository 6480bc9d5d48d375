// Package strategies tests classes, the strategies and cooperation on real
// daemons. It has no code but its tests.
package strategies
