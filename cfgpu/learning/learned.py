def learned(): pass
