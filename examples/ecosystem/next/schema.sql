-- The table of the example. Run `npx pgherald install` first.
create table issues (
  id         serial primary key,
  project_id integer not null,
  title      text not null,
  is_done    boolean not null default false,
  created_at timestamptz not null default now()
);
create index on issues (project_id, id);
insert into issues (project_id, title) values (7, 'Write the manual'), (7, 'Paint the shed');

select herald.watch('issues', channel => 'board.{project_id}', rows => true);
