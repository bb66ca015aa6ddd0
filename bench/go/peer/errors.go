package main

import (
	"errors"
	"log"
	"net/http"
)

// failure is an error that a client may see, with its code in each protocol.
type failure struct {
	message     string
	status      int
	grpcCode    string
	connectCode string
}

func (f *failure) Error() string { return f.message }

var (
	errBody     = &failure{"invalid request body", http.StatusBadRequest, "3", "invalid_argument"}
	errInput    = &failure{"invalid input", http.StatusBadRequest, "3", "invalid_argument"}
	errURL      = &failure{"invalid URL", http.StatusBadRequest, "3", "invalid_argument"}
	errNotFound = &failure{"user not found", http.StatusNotFound, "5", "not_found"}
	errExists   = &failure{"user already exists", http.StatusConflict, "6", "already_exists"}
	errCall     = &failure{"call failed", http.StatusBadGateway, "14", "unavailable"}
	errInternal = &failure{"internal server error", http.StatusInternalServerError, "13", "internal"}
)

func failureOf(err error) *failure {
	var known *failure
	if errors.As(err, &known) {
		return known
	}
	log.Print(err)
	return errInternal
}
