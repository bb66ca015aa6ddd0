-- The person who signed up as this user: the issuer and the subject of their JWT. Both are null for
-- a user that was created or imported by someone else. The link is part of the user's row, so any
-- version of the service removes it when it deletes the user.
ALTER TABLE users ADD issuer text COLLATE "C", ADD subject text COLLATE "C";

-- Two issuers can have the same subject. This tells their idempotency keys apart.
ALTER TABLE user_create_requests ADD issuer text;
