package proto_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const corePath = "meshd/internal/proto"

// layerOrder is the core's packages from the bottom up. Each may import only those before it. "." is package proto.
var layerOrder = []string{
	"clock", "output", "trouble", "address", "medium", "link", "route",
	"local", "peers", "cooperation", "rating", "topology", "directory",
	"delivery", "witness", "session", "stream", "strategy", "flood", "routing",
	"trusted", "reliable", "priced", "split", "strategies",
	"traffic", "multicast", "discovery", "forward", "inspect", ".", "prototest",
}

var particularStrategies = []string{"trusted", "reliable", "priced", "split"}

func TestLayersImportOnlyWhatIsBelowThem(t *testing.T) {
	seen := map[string]bool{}
	err := filepath.WalkDir(".", func(file string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(file, ".go") || strings.HasSuffix(file, "_test.go") {
			return err
		}
		layer := filepath.ToSlash(filepath.Dir(file))
		if seen[layer] = true; !slices.Contains(layerOrder, layer) {
			t.Errorf("%s is in no known layer; give %s its place in layerOrder", file, layer)
			return nil
		}
		for _, imported := range layersImportedBy(t, file) {
			if slices.Index(layerOrder, imported) > slices.Index(layerOrder, layer) {
				t.Errorf("%s imports %s, which is above it; send the news up through a callback", file, imported)
			}
			if slices.Contains(particularStrategies, imported) && layer != "strategies" {
				t.Errorf("%s imports %s; only package strategies may name a strategy", file, imported)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, layer := range layerOrder {
		if !seen[layer] {
			t.Errorf("layerOrder lists %s, which has no source files", layer)
		}
	}
}

func layersImportedBy(t *testing.T, file string) (layers []string) {
	t.Helper()
	parsed, err := parser.ParseFile(token.NewFileSet(), file, nil, parser.ImportsOnly)
	if err != nil {
		t.Fatal(err)
	}
	for _, spec := range parsed.Imports {
		path, err := strconv.Unquote(spec.Path.Value)
		if err != nil {
			t.Fatal(err)
		}
		if layer, ok := strings.CutPrefix(path, corePath+"/"); ok {
			layers = append(layers, layer)
		} else if path == corePath {
			layers = append(layers, ".")
		}
	}
	return layers
}
