package identity

import (
	"testing"

	"meshd/internal/wire"
)

func BenchmarkSignatureCheck(b *testing.B) {
	statement := NewKey([32]byte{1}).State(wire.Statement{Seq: 1})
	for b.Loop() {
		if !Genuine(statement) {
			b.Fatal("the statement is not genuine")
		}
	}
}
