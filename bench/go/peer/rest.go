package main

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
)

func (s *userStore) serveOne(w http.ResponseWriter, r *http.Request) {
	u, err := s.get(r.Context(), strings.TrimPrefix(r.URL.Path, "/api/v1/users/"))
	reply(w, r, http.StatusOK, u, err)
}

func (s *userStore) serveCollection(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		query := r.URL.Query()
		size, _ := strconv.Atoi(query.Get("page_size"))
		page, err := s.list(r.Context(), size, query.Get("page_token"))
		reply(w, r, http.StatusOK, page, err)
		return
	}
	var given user
	if json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBodyBytes)).Decode(&given) != nil {
		reply(w, r, 0, nil, errBody)
		return
	}
	u, err := s.create(r.Context(), given)
	reply(w, r, http.StatusCreated, u, err)
}

func reply(w http.ResponseWriter, r *http.Request, status int, value any, err error) {
	if err != nil {
		if r.Context().Err() != nil {
			return // The client has left.
		}
		f := failureOf(err)
		status, value = f.status, map[string]string{"error": http.StatusText(f.status), "message": f.message}
	}
	// With its length known, a page leaves without chunked encoding.
	body, _ := json.Marshal(value)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	w.Write(body)
}
