create table if not exists tickets (title text primary key, seats integer not null);
