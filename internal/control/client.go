package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// clientGrace lets a client outlast the server's patience, since its error says more.
	clientGrace = 5 * time.Second
	maxAnswer   = 64 << 20
)

// Fetch is Ask for the parts that every Snapshot has.
func Fetch(ctx context.Context, path string) (Snapshot, error) { return Ask(ctx, path, Query{}) }

// Ask asks the daemon that listens at path for a Snapshot.
func Ask(ctx context.Context, path string, query Query) (Snapshot, error) {
	details, err := json.Marshal(query)
	if err != nil || len(askSnapshot)+len(details)+len(" \n") > maxRequest {
		return Snapshot{}, errors.New("that is too long to be a node's address, name or id")
	}
	ctx, cancel := context.WithTimeout(ctx, query.patience()+clientGrace)
	defer cancel()
	conn, err := dial(ctx, path)
	if err != nil {
		return Snapshot{}, unreachable(path, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var reply answer
	if _, err = fmt.Fprintln(conn, askSnapshot, string(details)); err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxAnswer)).Decode(&reply)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return Snapshot{}, fmt.Errorf("the daemon at %s does not answer; see whether it is stopped or overloaded", path)
	case err != nil:
		return Snapshot{}, fmt.Errorf("cannot read the answer from %s: %w; see whether meshd is stopping, or the socket is another program's", path, cause(err))
	case reply.Error != "":
		return Snapshot{}, fmt.Errorf("the daemon at %s cannot answer: %s", path, reply.Error)
	case reply.Snapshot != nil && query.Reload && reply.Snapshot.Reload == nil:
		return Snapshot{}, fmt.Errorf("the daemon at %s is too old to reload on request; send it SIGHUP, or restart it", path)
	case reply.Snapshot == nil || !query.answeredBy(reply.Snapshot):
		return Snapshot{}, fmt.Errorf("the answer from %s is not meshd's; check --socket", path)
	}
	return *reply.Snapshot, nil
}

func unreachable(path string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("meshd is not running: there is no socket at %s; start it with \"meshd run\", or name its socket with --socket", path)
	case errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("meshd is not running: nothing listens at %s; it may have been killed, so read its log and start it again", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to use %s; run this with sudo, or join the group that owns the socket", path)
	default:
		return fmt.Errorf("cannot reach meshd at %q: %w; check --socket", path, cause(err))
	}
}
