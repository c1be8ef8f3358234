-- A team, and something for it to look at.
insert into users (id, name) values ('otter', 'Otter'), ('heron', 'Heron'), ('lynx', 'Lynx');

insert into issues (title, status, is_private, author_id, assignee_id, created_at)
select title, status::issue_status, is_private, author, assignee, now() - days * interval '1 day'
from (values
  ('Search ignores accents', 'todo', false, 'heron', null, 1),
  ('Rotate the signing keys', 'todo', true, 'otter', 'otter', 2),
  ('Export a report as CSV', 'todo', false, 'lynx', 'heron', 3),
  ('Invoices round the wrong way', 'doing', false, 'otter', 'lynx', 4),
  ('Make the settings page fit a phone', 'doing', false, 'heron', 'otter', 6),
  ('Add a dark theme', 'done', false, 'lynx', 'heron', 9)
) as sample (title, status, is_private, author, assignee, days);

insert into messages (body) select format('Nightly build %s passed.', build) from generate_series(101, 116) as build;
insert into messages (author_id, body) values
  ('lynx', 'Two customers say that their invoices are a cent off.'),
  ('otter', 'I have filed it. Can you take it?'),
  ('lynx', 'On it.'),
  (null, '“Add a dark theme” is done.');
update users set last_read_id = (select max(id) from messages);
insert into messages (author_id, body) values
  ('heron', 'The dark theme is out. Tell me if anything is hard to read.'),
  ('otter', 'It looks good here. I am on the settings page next.'),
  ('lynx', 'I found the rounding bug: we add the tax twice on refunds.');
