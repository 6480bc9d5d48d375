// Package e2e tests the meshd binary as an operator meets it: real daemons, real
// kernels and real traffic, in a lab or on simulated Wi-Fi radios.
package e2e
