# Rewrites a page of docs/reference, which is written for a browser, into Markdown that suits `man`:
# - The title becomes the heading NAME, so the page's first paragraph must be "NAME - summary".
# - The other headings move up a level.
# - A link becomes its text and the name of the page that it leads to.
# - A table becomes a list of definitions, since few tables fit in 80 columns.

# What a reader at a terminal calls the target of a link: "treekey(1)" or "guides/pairing.md".
function page_name(target) {
  if (target ~ /^[a-z]+:/) return target
  sub(/#.*/, "", target)
  if (match(target, /\.[1-8]\.md$/))
    return substr(target, 1, RSTART - 1) "(" substr(target, RSTART + 1, 1) ")"
  if (target == "" || sub(/^\.\.\//, "", target)) return target
  return "reference/" target
}

function without_links(text,    done, link, parts, page) {
  while (match(text, /\[[^][]*\]\([^)]*\)/)) {
    done = done substr(text, 1, RSTART - 1)
    link = substr(text, RSTART + 1, RLENGTH - 2)
    text = substr(text, RSTART + RLENGTH)
    split(link, parts, /\]\(/)
    page = page_name(parts[2])
    done = done parts[1] (page == "" || index(parts[1], page) ? "" : " (see " page ")")
  }
  return done text
}

# Fills `cells` from 1, and returns their number.
function split_row(row, cells,    count, i) {
  gsub(/\\\|/, SUBSEP, row)
  gsub(/^\| *| *\|$/, "", row)
  count = split(row, cells, / *\| */)
  for (i = 1; i <= count; i++) gsub(SUBSEP, "|", cells[i])
  return count
}

function print_definition(row,    cells, i, label, body) {
  split_row(without_links(row), cells)
  for (i = 2; i <= columns; i++) {
    label = columns == 2 || headers[i] == "Meaning" ? "" : headers[i] ": "
    if (cells[i] != "") body = body (body == "" ? "" : "  \n  ") label cells[i]
  }
  print cells[1] "\n: " body "\n"
}

# Prose is held until its paragraph ends, because a link may span lines.
function print_prose() {
  printf "%s", without_links(prose)
  prose = ""
}

/^```/ { print_prose(); in_code = !in_code; print; next }
in_code { print; next }

/^\|[-:| ]+$/ { next }
/^\|/ && columns { print_definition($0); next }
/^\|/ { columns = split_row(without_links($0), headers); next }
{ columns = 0 }

/^# / { $0 = "# NAME" }
/^## / { $0 = toupper(substr($0, 2)) }
/^###/ { $0 = substr($0, 2) }
{ prose = prose $0 "\n" }
/^$/ { print_prose() }

END {
  print_prose()
  print "\nThe pages whose names end in .md are installed in `share/doc/treekey`, under the same prefix"
  print "as this page. For the Debian package, that is `/usr/share/doc/treekey`."
}
