-- The postgres image runs this once, when its volume is empty. Owning the database is all that migrations need.
\getenv password DATABASE_PASSWORD
CREATE ROLE caraway LOGIN PASSWORD :'password';
CREATE DATABASE caraway OWNER caraway TEMPLATE template0 ENCODING 'UTF8';
REVOKE ALL ON DATABASE caraway FROM PUBLIC;
