"""Plans and the walks over them. Arrays and numbers only; nothing here is public."""
