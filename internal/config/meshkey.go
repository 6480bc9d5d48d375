package config

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
)

const shortestMeshKey = 16

var meshKeyKeys = []key[Config]{{
	name: "mesh_key_file",
	set:  func(c *Config, s *setting) { c.MeshKeyFile = filePath(s) },
	needsRestart: func(running, wanted *Config) bool {
		return running.MeshKeyFile != wanted.MeshKeyFile || !bytes.Equal(running.Node.MeshKey, wanted.Node.MeshKey)
	},
}}

// filePath takes a relative path to start from the file that has it. It does not
// clean the result, since ".." after a symbolic link is not the lexical parent.
func filePath(s *setting) string {
	name, isText := s.asText()
	if !isText {
		s.reject(`it must be the path of a file, in quotes, or "" for none`)
	}
	if name == "" || s.at.isFlag() || filepath.IsAbs(name) {
		return name
	}
	dir, _ := filepath.Split(s.at.source)
	return dir + name
}

func readMeshKey(c *Config, in *scope) {
	s := in.setting("mesh_key_file")
	if c.MeshKeyFile == "" || s.rejected {
		return
	}
	data, err := readFile(c.MeshKeyFile)
	if err != nil {
		s.reject("it must name a file that meshd can read: " + err.Error())
		return
	}
	c.Node.MeshKey = []byte(strings.ReplaceAll(trim(normalise(data)), "\u00a0", " "))
	if len(c.Node.MeshKey) < shortestMeshKey {
		s.reject(fmt.Sprintf("the key in it has %d bytes, and must have at least %d; "+
			"`%s` prints a good one", len(c.Node.MeshKey), shortestMeshKey, meshKeyCommand))
	}
}
