within ProcessPlants;
package Interfaces "Connectors and partial models"
end Interfaces;
