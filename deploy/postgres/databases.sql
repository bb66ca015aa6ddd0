-- A database for each service. The services create their own tables.
CREATE DATABASE users;
CREATE DATABASE calls;
CREATE DATABASE gateway;
