"""Private: graph paths. A pair or a group is predicted from the short paths between its members."""
