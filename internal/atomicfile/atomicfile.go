// Package atomicfile replaces a file whole, so that a reader finds the old one or the new. Only its owner can read it.
package atomicfile

import (
	"cmp"
	"os"
)

// TempSuffix ends the name under which a file is written. With one fixed name, crashes cannot pile up temporary files.
const TempSuffix = ".tmp"

// Durability is what a write must survive.
type Durability int

const (
	// Kill is enough for a file under /run, and does not wait for the disk.
	Kill Durability = iota
	// PowerCut waits until the content is on the disk. To be sure of finding the new file, sync its directory too.
	PowerCut
)

// Write replaces the file at path with data.
func Write(path string, data []byte, survive Durability) error {
	temp := path + TempSuffix
	_ = os.Remove(temp)
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(data); err == nil && survive == PowerCut {
		err = file.Sync()
	}
	if err = cmp.Or(err, file.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp)
	}
	return err
}
