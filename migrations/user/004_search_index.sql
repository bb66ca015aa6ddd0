-- users_search already serves the users whose keys are their own search form. This is for the rest.
CREATE INDEX CONCURRENTLY users_search_forms ON users
  USING gin (user_search_grams(user_search_form(user_search_keys(username_key, email_key, full_name_key))))
  WHERE user_search_keys(username_key, email_key, full_name_key) <> '';
