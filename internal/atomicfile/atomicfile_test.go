package atomicfile

import (
	"os"
	"path/filepath"
	"testing"
)

func TestALeftoverIsReplacedAndNotFollowed(t *testing.T) {
	dir := t.TempDir()
	path, other := filepath.Join(dir, "file"), filepath.Join(dir, "other")
	for text, survive := range map[string]Durability{"one": Kill, "another": PowerCut} {
		if err := os.Symlink(other, path+TempSuffix); err != nil {
			t.Fatal(err)
		}
		err := Write(path, []byte(text), survive)
		got, _ := os.ReadFile(path)
		if left, _ := os.ReadDir(dir); err != nil || string(got) != text || len(left) != 1 {
			t.Errorf("the file has %q and the directory %v; %v", got, left, err)
		}
	}
}

func TestAFailedWriteLeavesNothing(t *testing.T) {
	path := t.TempDir()
	err := Write(path, nil, Kill)
	if _, left := os.Lstat(path + TempSuffix); err == nil || left == nil {
		t.Errorf("writing over a directory gives %v, and looking for the temporary file %v", err, left)
	}
}
