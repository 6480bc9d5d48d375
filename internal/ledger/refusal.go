package ledger

// Refusal is why a bank will never apply a report. The numbers travel in
// datagrams, so a new one goes at the end.
type Refusal uint8

// The refusals, and their number.
const (
	// Unspecified stands for a reason that only a newer bank knows.
	Unspecified Refusal = iota
	// NotTarget is a report from another node than the consent's target.
	NotTarget
	// Forged is a consent that its source did not sign.
	Forged
	// WrongBank is a consent that names another bank.
	WrongBank
	// BadPayment is a payment below the relay's weight, above what the source
	// signed for, or missing.
	BadPayment
	// TermsChanged is a consent or payments other than those first reported under the id.
	TermsChanged
	// Unproven is a count that the coin does not bear out.
	Unproven
	// Overflow is a report that would take a balance out of the range of int64.
	Overflow
	// BankFull is a report that needs an account or a record beyond the cap.
	BankFull
	// Ended is a numbered consent that the bank has forgotten, or one before such a consent in its series.
	Ended
	Refusals
)

var refusalNames = [Refusals]string{
	Unspecified:  "unspecified",
	NotTarget:    "not_target",
	Forged:       "forged",
	WrongBank:    "wrong_bank",
	BadPayment:   "bad_payment",
	TermsChanged: "terms_changed",
	Unproven:     "unproven",
	Overflow:     "overflow",
	BankFull:     "bank_full",
	Ended:        "ended",
}

func (r Refusal) String() string { return refusalNames[r] }

// Error lets a check return its refusal as an error.
func (r Refusal) Error() string { return "report refused: " + r.String() }
