package dot11

import (
	"slices"

	"golang.org/x/net/bpf"
)

// Scratch words in which Prologue leaves something for the code after it.
const (
	// ScratchHeader holds the offset of the 802.11 header. Add ReceiverAt or
	// TransmitterAt to find an address.
	ScratchHeader = 14
	// ScratchAggregate is not zero for an A-MSDU. A filter that samples by the
	// first subframe alone loses the others, which then look as if dropped.
	ScratchAggregate = 15
)

const (
	scratchFlags  = 12               // radiotap's flags
	scratchCursor = 13               // the offset of what has not been read yet
	scratchQoS    = ScratchAggregate // QoS control, first byte high, until the end
)

// Prologue returns the start of a classic BPF program for a monitor socket. It
// returns 0 for all but readable, individually addressed data frames. For those
// it falls off its end with the EtherType in A and the offset of the payload in
// X, both of the first subframe for an A-MSDU. It writes only M[12] to M[15].
//
// It passes every such frame that Decode accepts. Decode is a little stricter:
// it also checks that radiotap's fields and the first subframe fit their lengths.
func Prologue() []bpf.Instruction {
	// The commonest captures are beacons and the like, so they go first.
	return slices.Concat(findHeader(), requireUnicastData(), readFlags(), skipHeader(), skipMeshControl(), readSNAP())
}

type code = []bpf.Instruction

// findHeader sets X and ScratchHeader.
func findHeader() code {
	return slices.Concat(
		code{bpf.LoadAbsolute{Off: 0, Size: 1}},
		require(bpf.JumpEqual, 0),
		code{
			bpf.LoadAbsolute{Off: radiotapLengthAt + 1, Size: 1},
			alu(bpf.ALUOpShiftLeft, 8),
			bpf.TAX{},
			bpf.LoadAbsolute{Off: radiotapLengthAt, Size: 1},
			bpf.ALUOpX{Op: bpf.ALUOpOr},
			store(ScratchHeader),
			bpf.TAX{},
		},
		require(bpf.JumpGreaterOrEqual, radiotapMinSize),
	)
}

// requireUnicastData expects X at the 802.11 header.
func requireUnicastData() code {
	return slices.Concat(
		code{loadByte(kindAt), alu(bpf.ALUOpAnd, kindMask)},
		require(bpf.JumpEqual, kindData),
		code{loadByte(controlAt)},
		require(bpf.JumpBitsNotSet, controlProtected|controlMoreFragments),
		code{loadByte(ReceiverAt)},
		require(bpf.JumpBitsNotSet, 1),
		code{loadByte(fragmentAt)},
		require(bpf.JumpBitsNotSet, fragmentMask),
	)
}

// readFlags sets scratchFlags.
func readFlags() code {
	firstPresenceByte := code{bpf.LoadAbsolute{Off: radiotapPresenceAt, Size: 1}}
	return slices.Concat(
		skipPresence(1),
		code{bpf.LoadConstant{Dst: bpf.RegA, Val: 0}, store(scratchFlags)},
		firstPresenceByte,
		when(bpf.JumpBitsSet, 1<<fieldTSFT,
			code{bpf.TXA{}}, roundUp(8), code{alu(bpf.ALUOpAdd, 8), bpf.TAX{}}),
		firstPresenceByte,
		when(bpf.JumpBitsSet, 1<<fieldFlags,
			code{loadByte(0), store(scratchFlags)},
			require(bpf.JumpBitsNotSet, flagBadFCS)),
	)
}

// skipPresence leaves X after the last presence word, given that there are at least n.
func skipPresence(n uint32) code {
	if n > maxPresenceWords {
		return code{bpf.RetConstant{Val: 0}}
	}
	end := radiotapPresenceAt + n*presenceSize
	return slices.Concat(
		code{bpf.LoadConstant{Dst: bpf.RegX, Val: end}, bpf.LoadAbsolute{Off: end - 1, Size: 1}},
		when(bpf.JumpBitsSet, presenceMore>>24, skipPresence(n+1)),
	)
}

// skipHeader sets scratchQoS, and scratchCursor to the first MSDU.
func skipHeader() code {
	return slices.Concat(
		code{bpf.LoadConstant{Dst: bpf.RegA, Val: 0}, store(scratchQoS)},
		code{load(ScratchHeader), bpf.TAX{}, alu(bpf.ALUOpAdd, baseHeaderSize), store(scratchCursor)},
		code{loadByte(controlAt), alu(bpf.ALUOpAnd, controlFourAddresses)},
		when(bpf.JumpEqual, controlFourAddresses, advance(addressSize)),
		code{loadByte(kindAt)},
		when(bpf.JumpBitsSet, kindQoS,
			code{loadX(scratchCursor), bpf.LoadIndirect{Off: 0, Size: qosSize}, store(scratchQoS)},
			advance(qosSize),
			code{loadX(ScratchHeader), loadByte(controlAt)},
			when(bpf.JumpBitsSet, controlOrder, advance(htControlSize))),
		code{load(scratchFlags)},
		when(bpf.JumpBitsSet, flagPadded,
			code{load(scratchCursor), bpf.ALUOpX{Op: bpf.ALUOpSub}},
			roundUp(4),
			code{bpf.ALUOpX{Op: bpf.ALUOpAdd}, store(scratchCursor)}),
		code{load(scratchQoS)},
		when(bpf.JumpBitsSet, qosAggregate<<8, advance(subframeHeaderSize)),
	)
}

// skipMeshControl expects X at the 802.11 header, and moves scratchCursor to LLC/SNAP.
func skipMeshControl() code {
	return slices.Concat(
		code{loadByte(controlAt)},
		when(bpf.JumpBitsSet, controlFromDS,
			code{load(scratchQoS)},
			when(bpf.JumpBitsSet, qosMesh,
				code{loadX(scratchCursor), loadByte(0), alu(bpf.ALUOpAnd, meshAddressMask)},
				require(bpf.JumpLessOrEqual, meshMaxAddresses),
				code{
					alu(bpf.ALUOpMul, addressSize),
					alu(bpf.ALUOpAdd, meshControlSize),
					bpf.ALUOpX{Op: bpf.ALUOpAdd},
					store(scratchCursor),
				})),
	)
}

// readSNAP sets A, X and ScratchAggregate as Prologue promises.
func readSNAP() code {
	return slices.Concat(
		code{loadX(scratchCursor), bpf.LoadIndirect{Off: 0, Size: 4}},
		require(bpf.JumpEqual, snapFirstWord),
		code{bpf.LoadIndirect{Off: snapOUIRestAt, Size: 2}},
		when(bpf.JumpNotEqual, 0, require(bpf.JumpEqual, snapBridgeOUI)),
		// A load beyond the end rejects the frame, so the FCS is never read as a header.
		code{load(scratchFlags)},
		when(bpf.JumpBitsSet, flagFCS, code{loadByte(snapSize + fcsSize - 1)}),
		code{load(scratchQoS), alu(bpf.ALUOpAnd, qosAggregate<<8), store(ScratchAggregate)},
		advance(snapSize),
		code{bpf.LoadIndirect{Off: snapEtherTypeAt, Size: 2}, loadX(scratchCursor)},
	)
}

// when runs the blocks if A passes the test.
func when(test bpf.JumpTest, value uint32, blocks ...code) code {
	body := slices.Concat(blocks...)
	return append(code{bpf.JumpIf{Cond: test, Val: value, SkipFalse: uint8(len(body))}}, body...)
}

// require rejects the frame unless A passes the test.
func require(test bpf.JumpTest, value uint32) code {
	return code{bpf.JumpIf{Cond: test, Val: value, SkipTrue: 1}, bpf.RetConstant{Val: 0}}
}

func advance(n uint32) code {
	return code{load(scratchCursor), alu(bpf.ALUOpAdd, n), store(scratchCursor)}
}

func roundUp(unit uint32) code {
	return code{alu(bpf.ALUOpAdd, unit-1), alu(bpf.ALUOpAnd, ^(unit - 1))}
}

func alu(op bpf.ALUOp, value uint32) bpf.Instruction { return bpf.ALUOpConstant{Op: op, Val: value} }
func loadByte(afterX uint32) bpf.Instruction         { return bpf.LoadIndirect{Off: afterX, Size: 1} }
func load(word int) bpf.Instruction                  { return bpf.LoadScratch{Dst: bpf.RegA, N: word} }
func loadX(word int) bpf.Instruction                 { return bpf.LoadScratch{Dst: bpf.RegX, N: word} }
func store(word int) bpf.Instruction                 { return bpf.StoreScratch{Src: bpf.RegA, N: word} }
