package ledger

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"
	"slices"
)

// The layout of a bbolt file, version 2.
const (
	pageSize = 4096

	pageHeader   = 16 // id(8) kind(2) count(2) overflow(4)
	elementSize  = 16 // in a branch: offset(4) key(4) page(8); in a leaf: flags(4) offset(4) key(4) value(4)
	bucketHeader = 16 // root page(8) sequence(8), then the page itself if the root is 0

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01
	longCount    = 0xffff // the real count is the freelist's first element

	metaPageSize = pageHeader + 8
	metaRoot     = pageHeader + 16
	metaFreelist = pageHeader + 32
	metaPages    = pageHeader + 40
	metaTx       = pageHeader + 48
	metaChecksum = pageHeader + 56

	// Both are far beyond what a ledger reaches.
	maxDepth    = 32
	maxOverflow = 1 << 12
)

var native = binary.NativeEndian

// pageCheck accounts for each page of a file.
type pageCheck struct {
	file *os.File
	used []bool
}

// checkPages makes sure that bbolt can walk a file. bbolt believes every offset
// and page number, and so does its own Check: a bad one can end in a loop, or in
// a crash that no recover catches. It also passes over a bad meta page in
// silence, which may undo the last transaction.
func checkPages(path string, size int64) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	metas := make([]byte, 2*pageSize)
	if _, err := file.ReadAt(metas, 0); err != nil {
		return err
	}
	var newest []byte
	for meta := range slices.Chunk(metas, pageSize) {
		sum := fnv.New64a()
		sum.Write(meta[pageHeader:metaChecksum])
		if sum.Sum64() != native.Uint64(meta[metaChecksum:]) || native.Uint32(meta[metaPageSize:]) != pageSize {
			return damaged("one of its two meta pages is bad")
		}
		if newest == nil || native.Uint64(meta[metaTx:]) > native.Uint64(newest[metaTx:]) {
			newest = meta
		}
	}
	pages := native.Uint64(newest[metaPages:])
	if pages < 4 || pages > uint64(size/pageSize) {
		return damaged("it is cut short")
	}
	s := pageCheck{file, make([]bool, pages)}
	s.used[0], s.used[1] = true, true
	if _, err := s.tree(native.Uint64(newest[metaRoot:]), 0); err != nil {
		return err
	}
	if err := s.freelist(native.Uint64(newest[metaFreelist:])); err != nil {
		return err
	}
	if lost := slices.Index(s.used, false); lost >= 0 {
		return badPage(uint64(lost))
	}
	return nil
}

func badPage(id uint64) error { return damaged(fmt.Sprintf("at page %d", id)) }

func (s *pageCheck) use(id uint64) bool {
	if id >= uint64(len(s.used)) || s.used[id] {
		return false
	}
	s.used[id] = true
	return true
}

// page reads a page along with those that it overflows into.
func (s *pageCheck) page(id uint64) (page []byte, err error) {
	for i, overflow := uint64(0), uint64(0); i <= overflow; i++ {
		if !s.use(id + i) {
			return nil, badPage(id)
		}
		page = append(page, make([]byte, pageSize)...)
		if _, err := s.file.ReadAt(page[i*pageSize:], int64(id+i)*pageSize); err != nil {
			return nil, err
		}
		if overflow = uint64(native.Uint32(page[12:])); native.Uint64(page) != id || overflow > maxOverflow {
			return nil, badPage(id)
		}
	}
	return page, nil
}

func (s *pageCheck) freelist(id uint64) error {
	page, err := s.page(id)
	if err != nil {
		return err
	}
	count, list := uint64(native.Uint16(page[10:])), page[pageHeader:]
	if count == longCount {
		count, list = native.Uint64(list), list[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(list)/8) {
		return badPage(id)
	}
	for i := range count {
		if !s.use(native.Uint64(list[8*i:])) {
			return badPage(id)
		}
	}
	return nil
}

// tree checks all that hangs from a page, and returns its first key.
func (s *pageCheck) tree(id uint64, depth int) (first []byte, err error) {
	page, err := s.page(id)
	if err != nil {
		return nil, err
	}
	return s.node(id, page, depth)
}

func (s *pageCheck) node(id uint64, page []byte, depth int) (first []byte, err error) {
	if len(page) < pageHeader || depth > maxDepth {
		return nil, badPage(id)
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	isTreeNode := kind == leafPage || kind == branchPage && count > 0
	if !isTreeNode || pageHeader+count*elementSize > len(page) {
		return nil, badPage(id)
	}
	check := s.leafElement
	if kind == branchPage {
		check = s.branchElement
	}
	for i := range count {
		key, err := check(id, page[pageHeader+i*elementSize:], depth+1)
		if err != nil {
			return nil, err
		}
		if i == 0 {
			first = key
		}
	}
	return first, nil
}

func (s *pageCheck) branchElement(id uint64, element []byte, depth int) (key []byte, err error) {
	key, _, ok := cut(element, native.Uint32(element), native.Uint32(element[4:]), 0)
	if !ok {
		return nil, badPage(id)
	}
	// With any other key, a search would miss rows that a scan finds.
	first, err := s.tree(native.Uint64(element[8:]), depth)
	if err == nil && !bytes.Equal(key, first) {
		err = badPage(id)
	}
	return key, err
}

func (s *pageCheck) leafElement(id uint64, element []byte, depth int) (key []byte, err error) {
	key, value, ok := cut(element, native.Uint32(element[4:]), native.Uint32(element[8:]), native.Uint32(element[12:]))
	switch flags := native.Uint32(element); {
	case ok && flags == 0:
	case !ok || flags != bucketFlag || len(value) < bucketHeader:
		err = badPage(id)
	case native.Uint64(value) != 0:
		_, err = s.tree(native.Uint64(value), depth)
	default:
		_, err = s.node(id, value[bucketHeader:], depth)
	}
	return key, err
}

// cut returns the key and the value that an element points to, if they lie within its page.
func cut(element []byte, offset, keySize, valueSize uint32) (key, value []byte, ok bool) {
	if keySize == 0 || uint64(offset)+uint64(keySize)+uint64(valueSize) > uint64(len(element)) {
		return nil, nil, false
	}
	return element[offset:][:keySize], element[offset+keySize:][:valueSize], true
}
