package daemon

import (
	"debug/elf"
	"slices"
	"testing"

	"meshd/internal/lab/labtest"
)

// Most of a node's memory is the program. One call of a method by reflection makes the linker keep every
// exported method, such as the one below, which nothing calls. "go build -ldflags=-dumpdep" marks it ReflectMethod.
func TestTheLinkerDropsUnusedMethods(t *testing.T) {
	program, err := elf.Open(labtest.Meshd(t))
	must(t, err)
	defer program.Close()
	symbols, err := program.Symbols()
	must(t, err)
	for name, want := range map[string]bool{"net/http.(*Server).Serve": true, "net/http.(*Server).ListenAndServeTLS": false} {
		if got := slices.ContainsFunc(symbols, func(s elf.Symbol) bool { return s.Name == name }); got != want {
			t.Errorf("%s is linked in: %v", name, got)
		}
	}
}
