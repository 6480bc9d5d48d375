// Package ledger turns a destination's claims into balances at a bank.
//
// Every node has a reporter, which sends the latest claim under each consent to
// the bank until the bank has acknowledged that count. A bank applies what a
// count has grown by, in one transaction with its record of the consent, and
// answers after the commit. So a packet is paid for once, however reports are
// lost, repeated or reordered, and the balances sum to zero. The package touches
// no network: the daemon carries its datagrams, and vouches for their senders.
//
// A consent that names no bank goes to the one that the destination has
// configured. Banks know nothing of each other, so each would honour it in full,
// as happens when that setting changes while the consent is in use. A source
// rules this out by naming its bank. There is no credit limit.
//
// # The disk
//
// The file is made by the first write, and is written at most once a second. A
// power cut or kill -9 at a bank loses nothing that it has acknowledged, and the
// rest is reported again. At a destination it loses the claims of the last three
// seconds that had not reached the bank: those relays go unpaid, and nobody is
// overcharged. A claim that is acknowledged within two seconds is never written.
// All this holds if the disk honours a flush and writes a sector whole or not at
// all. While the disk is full or read-only a bank acknowledges nothing, and a
// destination reports from memory.
//
// Open reads the whole file before anything may write to it. Like every bbolt
// file, it is in the byte order of the machine that made it.
//
// # Limits
//
// A reporter holds 4,096 reports, of at most 512 bytes each. One more displaces
// the report that has gone longest without an answer. It has at most 32 in flight
// to a bank, and sends at most 50 a second in all.
//
// A bank reads 64 datagrams a second from each sender, and ignores the rest. It
// holds 65,536 accounts, 1,048,576 rows for numbered consents, and as many records
// of consents that have no end, which with bbolt's overhead is a file of up to some
// 460 MB. It forgets old numbered consents when it needs their room. The others
// are never dropped, since their reports could be replayed. At a cap, a report that
// needs a new account or record is refused for good, as BankFull, while known
// consents go on settling. Keys are free, so in an open mesh a stranger can fill a bank.
package ledger
