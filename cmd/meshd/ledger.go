package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func ledgerCommand() *cobra.Command {
	return queryCommand{
		ask:    func([]string) control.Query { return control.Query{Ledger: true} },
		text:   control.Snapshot.LedgerText,
		encode: func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Ledger.Accounts) },
	}.complete(&cobra.Command{
		Use:   "ledger",
		Short: "Show the balances of the priced strategy",
		Long: `At a bank, list every account. Elsewhere, ask the bank for this node's balance,
and show the payments that wait here to be reported. A node that owes has a
negative balance.

Away from a bank, the JSON list is empty until the bank has answered once.`,
		Args: takes(),
	})
}
